//! The `http` part of the agent.
