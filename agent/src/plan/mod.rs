//! The `plan` part of the agent.
