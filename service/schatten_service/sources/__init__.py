"""Sources: whatever feeds a matrix, and has a position that is stored in the same commit as the updates it has read.

a reader of your own ──(batch, from, to)──────────────────────────────────▶ journal: is `from` the position?
Kafka ──▶ a worker reads, decodes and sums ──(sums, from, to)──▶ a feed ──▶ journal: is `from` the offset?
"""
