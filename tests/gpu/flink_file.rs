//! Flink's coordination file, and `penstock gpu discover`. `tests/outside` has Flink's real script.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use super::{Host, POOL, cut, free};
use crate::support::{Running, wait_for};

const ARGS: &str =
    "-Dexternal-resource.gpu.param.discovery-script.args=--enable-coordination-mode --coordination-file flink";
/// Above the kernel's highest pid.
const DEAD: u32 = 5_000_000;

fn lines(host: &Host) -> String {
    fs::read_to_string(host.path("flink")).unwrap()
}

/// A process that calls `gpu discover` as a TaskManager would, and stays.
fn task_manager(host: &Host, args: &str) -> (Running, String) {
    let mut shell = host.equip(Command::new("sh"));
    shell.current_dir(host.path("")).stdin(Stdio::piped());
    shell.args([
        "-c",
        &format!("\"$0\" gpu discover {args} || echo refused; read -r _"),
        env!("CARGO_BIN_EXE_penstock"),
    ]);
    let process = Running::start(&mut shell);
    let answer = wait_for("an answer", || Some(process.stdout().strip_suffix('\n')?.to_owned()));
    (process, answer)
}

#[test]
fn flinks_configuration_works_unchanged_and_only_dead_owners_lose_their_cards() {
    let host = Host::new(12);
    let live = std::process::id();
    let kept: String = (3..12).map(|index| format!("{index} {live}\n")).collect();
    // An index that begins or ends another, one with two lines, and one without a pid.
    let inode = fs::metadata(host.write("flink", format!("0 {DEAD}\n1 {DEAD}\n1 {DEAD}\n2\n{kept}"))).unwrap().ino();
    let flinks = [
        "-Dexternal-resource.gpu.driver-factory.class=org.apache.flink.externalresource.gpu.GPUDriverFactory",
        "-Dexternal-resource.gpu.param.discovery-script.path=plugins/external-resource-gpu/nvidia-gpu-discovery.sh",
        ARGS,
        POOL,
    ];
    let agent = host.agent("agent", 4, &flinks);
    assert!(cut(&agent, "four", 4.0).unwrap_err().1.contains("according to Flink's coordination file"));
    assert_eq!(cut(&agent, "three", 3.0).unwrap(), "0,1,2");
    let pid = agent.process.child.id();
    assert_eq!(lines(&host), format!("{kept}0 {pid}\n1 {pid}\n2 {pid}\n"));
    free(&agent, "three");
    assert_eq!((lines(&host), fs::metadata(host.path("flink")).unwrap().ino()), (kept, inode));
}

#[test]
fn a_file_that_was_replaced_during_the_wait_for_its_lock_is_read_anew() {
    let host = Host::new(2);
    let old = File::open(host.write("flink", "")).unwrap();
    old.lock().unwrap();
    let mut caller = Running::start(&mut host.penstock(&["gpu", "discover", "1", "--coordination-file", "flink"]));
    let (descriptors, path) = (format!("/proc/{}/fd", caller.child.id()), host.path("flink").canonicalize().unwrap());
    let is_the_file = |fd: &fs::DirEntry| fs::read_link(fd.path()).is_ok_and(|target| target == path);
    let is_penstock = || fs::read_to_string(format!("/proc/{}/comm", caller.child.id())).unwrap() == "penstock\n";
    wait_for("it to open the file", || {
        is_penstock().then(|| fs::read_dir(&descriptors).unwrap().flatten().find(is_the_file))?
    });
    fs::rename(host.write("edited", format!("0 {}\n", std::process::id())), &path).unwrap();
    old.unlock().unwrap();
    assert_eq!(caller.wait().succeeded().stdout, "1\n");
}

#[test]
fn discovered_cards_belong_to_the_caller_until_it_ends() {
    let host = Host::new(3);
    let (first, cards) = task_manager(&host, "2 null");
    assert_eq!((cards.as_str(), &host.list()[1]["pid"]), ("0,1", &first.child.id().into()));
    let (second, cards) = task_manager(&host, "1 --enable-coordination --coordination-file flink");
    assert_eq!((cards.as_str(), lines(&host)), ("2", format!("2 {}\n", second.child.id())));
    assert_eq!(task_manager(&host, "1").1, "refused");
    drop(first);
    assert_eq!(host.borrow(&["--gpu", "2"]).succeeded().stdout, "0,1");

    assert_eq!(host.run(&["gpu", "discover", "0"]).succeeded().stdout, "");
    host.run(&["gpu", "discover", "1", "--coordinate"]).failed(2, &["--coordinate"]);
}

#[test]
fn a_process_with_a_former_callers_pid_does_not_inherit_its_card() {
    let host = Host::new(1);
    let (_caller, _) = task_manager(&host, "1 --coordination-file flink");
    // Now the note is that of an earlier process with the same pid.
    let lock = host.path("locks/gpu_GPU-00000000-0000-4000-8000-000000000000.lock");
    let earlier = |line: &str| {
        if line.starts_with("birth ") {
            format!("{} 1\n", line.rsplit_once(' ').unwrap().0)
        } else {
            format!("{line}\n")
        }
    };
    fs::write(&lock, fs::read_to_string(&lock).unwrap().lines().map(earlier).collect::<String>()).unwrap();
    assert_eq!(task_manager(&host, "1 --coordination-file flink").1, "0");
}
