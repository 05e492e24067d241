//! The `client` part of the agent.
