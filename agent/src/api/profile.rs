use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Cores, or devices of an external resource, in units of 1e-8. A number in JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub(crate) struct Amount(pub(crate) u64);

/// An amount of each resource. Sizes are bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Profile {
    pub(crate) cpu_cores: Amount,
    pub(crate) task_heap: u64,
    pub(crate) task_off_heap: u64,
    pub(crate) managed: u64,
    pub(crate) network: u64,
    pub(crate) external: BTreeMap<String, Amount>,
}
