//! The `task` part of the agent.
