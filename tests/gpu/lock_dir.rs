//! The lock directory, which every user can write to.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::Host;
use crate::support::agent::Agent;
use crate::support::{Running, project_file};

fn card_file(serial: u32, ending: &str) -> String {
    format!("locks/gpu_GPU-{serial:08x}-0000-4000-8000-000000000000.{ending}")
}

#[test]
fn links_and_pipes_in_it_do_no_harm() {
    let host = Host::new(4);
    let precious = host.write("precious", "untouched");
    fs::set_permissions(&precious, Permissions::from_mode(0o600)).unwrap();
    fs::create_dir(host.path("locks")).unwrap();
    symlink(&precious, host.path(&card_file(0, "lock"))).unwrap();
    symlink(host.path("absent"), host.path(&card_file(1, "use"))).unwrap();
    fs::hard_link(&precious, host.path(&card_file(2, "lock"))).unwrap();
    nix::unistd::mkfifo(&host.path(&card_file(3, "lock")), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_eq!(host.list().len(), 4);

    let (_holder, cards, _) = host.hold(&["--gpu", "4"]);
    assert_eq!(cards, "0,1,2,3");
    host.borrow(&["--gpu", "1"]).failed(1, &["0 free"]);
    symlink(&precious, host.path("flink")).unwrap();
    host.run(&["gpu", "discover", "1", "--coordination-file", "flink"]).failed(1, &["flink", "is a link"]);
    assert_eq!(fs::read_to_string(&precious).unwrap(), "untouched");
    assert_eq!(fs::metadata(&precious).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!host.path("absent").exists());
}

#[test]
fn it_is_open_to_other_users() {
    let host = Host::new(2);
    host.borrow(&["--gpu", "2"]).succeeded();
    let mode = |name: &str| fs::metadata(host.path(name)).unwrap().permissions().mode() & 0o7777;
    assert_eq!([mode("locks"), mode(&card_file(0, "lock")), mode(&card_file(0, "use"))], [0o1777, 0o666, 0o666]);

    // Only root can be another user, who may not be able to reach the checkout.
    if nix::unistd::geteuid().is_root() {
        let _holder = host.hold(&["--gpu", "1"]);
        fs::set_permissions(host.path(""), Permissions::from_mode(0o755)).unwrap();
        let mut copy = Command::new("cp");
        copy.arg(env!("CARGO_BIN_EXE_penstock")).arg(project_file("tests/gpu/bin/nvidia-smi")).arg(host.path(""));
        assert!(copy.status().unwrap().success());
        let mut other = host.equip(Command::new(host.path("penstock")));
        other.uid(65534).gid(65534).current_dir(host.path("")).env("XDG_STATE_HOME", host.path("xdg"));
        other.env("PATH", format!("{}:/usr/bin:/bin", host.path("").display()));
        other.args(["exec", "--gpu", "1", "--cpu", "1", "--", "sh", "-c", "echo $CUDA_VISIBLE_DEVICES"]);
        let exit = Running::start(&mut other).wait().succeeded();
        assert_eq!((exit.stdout.as_str(), exit.stderr.matches("limits are not enforced").count()), ("1\n", 1));
    }
}

#[test]
fn it_is_not_made_unless_a_card_is_claimed() {
    let host = Host::new(2);
    let _agent = Agent::ready(&host, "agent", Running::start(&mut host.equip(Agent::command(&host, "agent", &[]))));
    assert_eq!(host.borrow(&[]).succeeded().stdout, "");
    assert!(host.list().iter().all(|card| card["state"] == "free"));
    assert!(!host.path("locks").exists());
}
