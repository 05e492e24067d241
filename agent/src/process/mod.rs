//! The `process` part of the agent.
