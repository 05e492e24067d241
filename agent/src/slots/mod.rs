//! Slots: the books in `table`, and what one holds.

mod table;

use penstock_memory::managed::SlotMemory;

pub(crate) use self::table::SlotTable;
use crate::api::Profile;
use crate::external::Grant;
use crate::process::SlotProcesses;

/// What tasks in a slot draw on. Dropping it ends the slot's processes, and only then frees its devices.
pub(crate) struct Slot {
    pub(crate) profile: Profile,
    pub(crate) memory: SlotMemory,
    pub(crate) processes: SlotProcesses,
    pub(crate) devices: Grant,
}
