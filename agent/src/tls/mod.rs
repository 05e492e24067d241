//! The `tls` part of the agent.
