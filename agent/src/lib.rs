//! The Penstock agent: configuration, slots, tasks, operators, the driver, HTTP and the command line.
//!
//! As a library it has one purpose: a program registers its own [`operator`]s in a
//! [`Registry`](operator::Registry) and calls [`main`], which makes it a `penstock` command with
//! those operators added.

mod api;
mod builtin;
mod cli;
mod client;
mod cluster;
mod config;
mod driver;
mod external;
mod http;
mod job;
mod logging;
mod metrics;
pub mod operator;
mod plan;
mod process;
mod procfs;
mod service;
mod slots;
mod state_dir;
mod task;
mod text;
mod tls;
mod worker;

pub use cli::main;
