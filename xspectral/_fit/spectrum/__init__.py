"""The default fit: the paper's model plus a nugget and lines, by penalised likelihood."""
