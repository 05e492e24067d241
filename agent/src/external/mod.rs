//! The `external` part of the agent.
