//! Black-box tests: they run the real binary and look only at what a user can see.

mod checkpoints;
mod config;
mod exec;
mod gpu;
mod jobs;
mod layers;
mod netperf;
mod operators;
mod service;
mod state;
mod support;
