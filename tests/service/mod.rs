//! The agent as a service: slots over HTTP, who may ask, and its life as a process.

mod access;
mod lifecycle;
mod slots;
