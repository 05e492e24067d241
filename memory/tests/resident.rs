//! What managed memory costs the process. It is the only test in its program, so nothing else moves the figure.
#![cfg(target_os = "linux")]

use penstock_memory::Use;
use penstock_memory::managed::{ManagedMemory, PAGE_SIZE};

const MIB: u64 = 1 << 20;

fn resident() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    kib.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
}

#[test]
fn pages_are_resident_only_between_use_and_release() {
    let agent = ManagedMemory::new(1024 * MIB);
    let baseline = resident();
    for cycle in 0..200 {
        let slot = agent.cut(agent.total());
        let budget = slot.budget(Use::Operator, slot.size(), 1, "batch job");
        let mut pages = budget.pages(1024 * MIB as usize / PAGE_SIZE).unwrap();
        assert!(resident() < baseline + 2 * MIB, "untouched pages are resident in cycle {cycle}");
        assert_eq!(pages[cycle], 0);
        pages[..8 * MIB as usize].fill(1);
        assert!(resident() > baseline + 6 * MIB);
    }
    assert!(resident() < baseline + 2 * MIB);
}
