//! The primitives of the arena and its segments, which model checks replace with loom's.

#[cfg(not(feature = "loom"))]
pub(crate) use {parking_lot::Mutex, std::sync::atomic::AtomicUsize};

#[cfg(feature = "loom")]
pub(crate) use loom::sync::atomic::AtomicUsize;

#[cfg(feature = "loom")]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

#[cfg(feature = "loom")]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().expect("a model panicked")
    }
}
