//! The `slots` part of the agent.
