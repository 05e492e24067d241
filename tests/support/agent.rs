//! A `penstock agent` process to test against.
