"""The paper's problem: the highest computation rate for streams of bits, with or without queues."""
