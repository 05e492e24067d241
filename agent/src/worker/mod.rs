//! The `worker` part of the agent.
