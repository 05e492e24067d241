//! The `service` part of the agent.
