//! `--config` and `-D`.
