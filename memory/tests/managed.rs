//! The accounting of managed memory.

use penstock_memory::Use;
use penstock_memory::managed::{Budget, ManagedMemory, PAGE_SIZE, Refused, Reservation};

const PAGE: u64 = PAGE_SIZE as u64;

#[test]
fn a_failed_request_for_many_pages_holds_nothing() {
    let agent = ManagedMemory::new(100 * PAGE);
    let slot = agent.cut(10 * PAGE);
    let budget = slot.budget(Use::Operator, 8 * PAGE, 1, "sorter");
    let _held = budget.pages(3).unwrap();
    for count in [6, 1000, usize::MAX] {
        assert!(matches!(budget.pages(count), Err(Refused::Exhausted { available, .. }) if available == 5 * PAGE));
        assert_eq!([budget.used(), slot.used(), agent.used()], [3 * PAGE; 3]);
    }
    assert_eq!(budget.pages(5).unwrap().len(), 5 * PAGE_SIZE);
}

#[test]
fn pages_that_the_system_refuses_are_not_held() {
    let budget = ManagedMemory::new(u64::MAX).cut(u64::MAX).budget(Use::Operator, u64::MAX, 1, "sorter");
    assert!(matches!(budget.pages(usize::MAX / 4 / PAGE_SIZE), Err(Refused::System(_))));
    assert_eq!(budget.used(), 0);
}

#[test]
fn giving_back_too_much_does_not_raise_the_budget() {
    let budget = ManagedMemory::new(100).cut(100).budget(Use::Python, 100, 1, "child");
    let (mut one, _other) = (budget.reserve(30).unwrap(), budget.reserve(50).unwrap());
    assert!(one.grow(21).is_err());
    assert_eq!(one.bytes(), 30);
    one.shrink(1000);
    drop(one);
    assert_eq!(budget.available(), 50);
}

#[test]
fn a_slot_freed_with_pages_out_names_the_holder_and_is_not_reused_early() {
    let agent = ManagedMemory::new(10 * PAGE);
    let slot = agent.cut(10 * PAGE);
    let _tidy = slot.budget(Use::Operator, 5 * PAGE, 1, "the tidy one");
    let budget = slot.budget(Use::Operator, 5 * PAGE, 1, "the sorter");
    let pages = budget.pages(2).unwrap();

    assert_eq!(slot.holders(), [("the sorter".to_owned(), 2 * PAGE)]);
    drop((slot, budget));

    let next = agent.cut(10 * PAGE).budget(Use::Operator, 10 * PAGE, 1, "the next");
    assert!(matches!(next.pages(9), Err(Refused::Exhausted { available, .. }) if available == 8 * PAGE));
    drop(pages);
    assert!(next.pages(10).is_ok());
}

#[test]
fn a_greedy_sharer_leaves_each_other_its_floor_however_late_it_comes() {
    let slot = ManagedMemory::new(1200).cut(1200);
    let sharer = |name| slot.budget(Use::StateBackend, 600, 3, name);
    let greedy = sharer("greedy");
    let _hoard = greedy.reserve(greedy.available()).unwrap();
    assert_eq!(greedy.used(), 400);
    let (second, third) = (sharer("second"), sharer("third"));
    let _floors = [second.reserve(100).unwrap(), third.reserve(100).unwrap()];
    assert_eq!([greedy.available(), second.available(), third.available()], [0; 3]);
    assert_eq!(slot.budget(Use::Python, 600, 1, "another pool").available(), 600);
}

#[test]
fn budgets_together_never_exceed_their_slot() {
    let slot = ManagedMemory::new(1000).cut(100);
    let _held = slot.budget(Use::Operator, 80, 1, "one").reserve(80).unwrap();
    assert_eq!(slot.budget(Use::Operator, 80, 1, "other").available(), 20);
}

#[test]
fn totals_stay_exact_through_random_use_from_many_threads() {
    let agent = ManagedMemory::new(40_000);
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..100 {
            let slot = agent.cut(random.u64(..=10_000));
            let uses = [Use::Operator, Use::Operator, Use::StateBackend, Use::StateBackend, Use::Python];
            let budgets: Vec<Budget> = uses.map(|purpose| slot.budget(purpose, 4000, 2, "holder")).into();
            let mut held: Vec<Reservation> = Vec::new();
            for _ in 0..100 {
                let index = random.usize(..=held.len());
                match (random.u8(..100), held.get_mut(index)) {
                    (0, _) => assert_eq!(slot.holders().is_empty(), slot.used() == 0),
                    (1..20, Some(reservation)) => drop(reservation.grow(random.u64(..2000))),
                    (20..40, Some(reservation)) => reservation.shrink(random.u64(..2000)),
                    (40..60, Some(_)) => drop(held.swap_remove(index)),
                    _ => held.extend(budgets[random.usize(..5)].reserve(random.u64(..2000))),
                }
                assert_eq!(slot.used(), held.iter().map(Reservation::bytes).sum::<u64>());
                assert!(slot.used() <= slot.size());
                assert!(budgets[0].used() <= 4000 && budgets[2].used() + budgets[3].used() <= 4000);
            }
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    assert_eq!(agent.used(), 0);
}
