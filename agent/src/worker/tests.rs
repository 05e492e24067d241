//! Tasks on a real worker.
