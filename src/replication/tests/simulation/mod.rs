//! Many replicas, each with the real scheduler and a real feed, on a virtual clock and network.
//!
//! A seed decides everything: the topology, who wants what, who lies or stalls, and when links
//! break and hosts lose power. `FEEDMESH_SIM_SEEDS=N` runs the first N seeds, and `A..B` a range.

mod checks;
mod world;

use crate::feed::tests::chosen_seeds;
use world::World;

#[test]
fn no_replica_holds_a_wrong_block_and_each_gets_what_its_peers_can_prove() {
    let seeds = chosen_seeds("FEEDMESH_SIM_SEEDS", 300);
    let mut copied = 0;
    for seed in seeds.clone() {
        let simulate = || {
            let mut world = World::new(seed);
            world.run();
            world.check_converged()
        };
        copied += std::panic::catch_unwind(simulate)
            .unwrap_or_else(|_| panic!("failed with FEEDMESH_SIM_SEEDS={seed}..{}", seed + 1));
    }
    println!("seeds {seeds:?}: {copied} blocks compared between neighbours");
    assert!(copied > 0 || seeds.count() < 10);
}
