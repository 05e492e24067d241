//! The `job` part of the agent.
