//! Flink's memory model, managed pages and per-slot budgets.
