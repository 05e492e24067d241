//! The `metrics` part of the agent.
