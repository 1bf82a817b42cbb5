"""The fit and the cokriging of two records, over chunks and over many pairs."""
