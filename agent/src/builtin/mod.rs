//! The `builtin` part of the agent.
