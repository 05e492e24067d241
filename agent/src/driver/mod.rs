//! The `driver` part of the agent.
