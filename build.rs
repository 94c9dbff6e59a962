//! Compiles `proto/` with protox, so that a build needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files =
        protox::compile(["proof.proto", "question.proto", "relay.proto", "wire.proto"], ["proto"])?;
    prost_build::Config::new()
        .bytes([".feedmesh.v1.Update.push_data", ".feedmesh.v1.RelayPackets.data"])
        .compile_fds(files)?;
    Ok(())
}
