//! The `config` part of the agent.
