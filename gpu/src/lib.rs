//! GPU discovery, and locks that share cards safely between processes.
