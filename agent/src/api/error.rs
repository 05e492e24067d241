use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) type ApiResult<T> = Result<T, ApiError>;

/// A refusal. The message names the cause and the fix.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{message}")]
pub(crate) struct ApiError {
    pub(crate) code: ErrorCode,
    pub(crate) message: String,
}

impl ApiError {
    pub(crate) fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ErrorCode {
    /// The request is malformed or makes no sense.
    Invalid,
    /// More than this agent has in all.
    NeverFits,
    /// More than this agent has free now.
    Insufficient,
    /// The id is in use for something else.
    Conflict,
    NotFound,
    Unauthorized,
    Forbidden,
    TooLarge,
    /// The agent is starting or draining.
    Unavailable,
    Internal,
    /// Made by a client, when no answer came.
    Unreachable,
}

/// The body of every answer that is an error.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ErrorBody {
    pub(crate) error: ApiError,
}
