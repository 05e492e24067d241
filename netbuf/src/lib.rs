//! Network buffers and credit-based flow control over Flink's shuffle protocol.
