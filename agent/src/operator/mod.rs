//! Writing operators.

/// The operators that job files can name.
#[derive(Default)]
pub struct Registry {}
