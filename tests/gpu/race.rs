//! Processes race for cards while others are killed. `PENSTOCK_GPU_ROUNDS=1000` makes it the long run,
//! and `PENSTOCK_SEED` changes who asks for what and who is killed.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Host;
use crate::support::{Running, wait_for};

const CARDS: usize = 8;
const RACERS: usize = 8;

/// Each program signs its cards, and looks whether the one that signed before it still runs. That is a
/// check which owes nothing to the locks.
const PROGRAM: &str = r#"
    IFS=,
    for card in $CUDA_VISIBLE_DEVICES; do
        if read -r last < card$card && kill -0 $last 2> /dev/null; then echo "$card: $last and $$" >> twice; fi
        echo $$ > card$card
    done
    echo "$CUDA_VISIBLE_DEVICES"
    exec sleep 600
"#;
const ERASE: &str = "IFS=,; for card in $CUDA_VISIBLE_DEVICES; do : > card$card; done";

#[test]
fn no_card_is_granted_twice_or_lost() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (rounds, mut random) =
        (setting("PENSTOCK_GPU_ROUNDS", 20), fastrand::Rng::with_seed(setting("PENSTOCK_SEED", 1)));
    let host = Host::new(CARDS as u32);
    let take_the_rest =
        |count: usize| host.run(&["exec", "--gpu", &count.to_string(), "--wait", "--", "sh", "-c", ERASE]).succeeded();
    take_the_rest(CARDS);

    let (mut holders, mut grants, mut refusals, mut kills) = (Vec::<Running>::new(), 0, 0, 0);
    for round in 0..rounds {
        // The last round's holders die during this round, and so do some racers, wherever they have got to.
        let (mut doomed, mut racers) = (std::mem::take(&mut holders), Vec::new());
        let mut unstarted = RACERS;
        while unstarted + doomed.len() > 0 {
            if random.usize(..unstarted + doomed.len()) < unstarted {
                let amount = random.usize(1..=2).to_string();
                let racer = Running::start(&mut host.penstock(&["exec", "--gpu", &amount, "--", "sh", "-c", PROGRAM]));
                if random.u8(..3) == 0 { &mut doomed } else { &mut racers }.push(racer);
                unstarted -= 1;
            } else {
                std::thread::sleep(Duration::from_micros(random.u64(..12_000)));
                drop(doomed.swap_remove(random.usize(..doomed.len())));
                kills += 1;
            }
        }

        let mut held = BTreeSet::new();
        for mut racer in racers {
            let verdict = || {
                racer.stdout().strip_suffix('\n').map(|cards| Some(cards.to_owned())).or(racer
                    .child
                    .try_wait()
                    .unwrap()
                    .map(|_| None))
            };
            if let Some(cards) = wait_for("a verdict", verdict) {
                assert!(
                    cards.split(',').all(|card| held.insert(card.to_owned())),
                    "round {round}: {cards} granted twice"
                );
                holders.push(racer);
                grants += 1;
            } else {
                racer.wait().failed(1, &["wanted, but"]);
                refusals += 1;
            }
        }
        take_the_rest(CARDS - held.len());
        assert_eq!(std::fs::read_to_string(host.path("twice")).unwrap_or_default(), "", "round {round}");
    }
    drop(holders);
    take_the_rest(CARDS);
    println!(
        "{rounds} rounds: {grants} grants to survivors, {refusals} refusals, {kills} kills; none twice, none lost"
    );
    assert!(grants > 0 && kills > 0);
}
