//! The debloating settings as JSON.

use std::time::Duration;

use penstock_netbuf::{DebloatPolicy, DebloatSettings};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::{ApiError, ApiResult, ErrorCode};
use crate::config;

/// Named as under `taskmanager.network.memory.buffer-debloat.`. What a request leaves out stays as it is.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Debloat {
    enabled: Option<bool>,
    policy: Option<Policy>,
    target: Option<String>,
    period: Option<String>,
    samples: Option<u32>,
    threshold_percentages: Option<i32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Policy {
    Adaptive,
    Flink,
}

impl Debloat {
    pub(super) fn apply(self, mut settings: DebloatSettings) -> ApiResult<DebloatSettings> {
        let invalid = |message: String| ApiError::new(ErrorCode::Invalid, message);
        let duration = |text: String| {
            let parsed = config::parse_duration(&text).ok().filter(|time| *time >= Duration::from_millis(1));
            parsed.ok_or_else(|| invalid(format!("{text:?} is not a duration of at least 1 ms")))
        };
        if self.samples == Some(0) {
            return Err(invalid("`samples` must be at least 1".into()));
        }
        settings.enabled = self.enabled.unwrap_or(settings.enabled);
        settings.target = self.target.map_or(Ok(settings.target), duration)?;
        settings.period = self.period.map_or(Ok(settings.period), duration)?;
        settings.samples = self.samples.unwrap_or(settings.samples);
        settings.threshold_percent = self.threshold_percentages.unwrap_or(settings.threshold_percent);
        settings.policy = match self.policy {
            Some(Policy::Adaptive) => DebloatPolicy::Adaptive,
            Some(Policy::Flink) => DebloatPolicy::Flink,
            None => settings.policy,
        };
        Ok(settings)
    }
}

impl From<DebloatSettings> for Debloat {
    fn from(settings: DebloatSettings) -> Self {
        let text = |time: Duration| Some(format!("{}ms", time.as_millis()));
        Self {
            enabled: Some(settings.enabled),
            policy: Some(if settings.policy == DebloatPolicy::Flink { Policy::Flink } else { Policy::Adaptive }),
            target: text(settings.target),
            period: text(settings.period),
            samples: Some(settings.samples),
            threshold_percentages: Some(settings.threshold_percent),
        }
    }
}
