//! The `cluster` part of the agent.
