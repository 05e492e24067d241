//! The `text` part of the agent.
