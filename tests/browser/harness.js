// Real daemons on loopback, and a headless Chromium.

import { execFileSync, spawn } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { chromium } from "playwright-core";

const binary = resolve(process.env.FEEDMESH ?? "../../target/debug/feedmesh");
const HTTP = '[metrics]\nlisten = "127.0.0.1:0"\n[gateway]\nlisten = "127.0.0.1:0"\n';

export function launchBrowser() {
  const folders = process.env.PATH.split(delimiter);
  const executablePath = process.env.CHROMIUM ?? folders.map((it) => join(it, "chromium")).find(existsSync);
  if (!executablePath) throw new Error("put chromium on the PATH, or name it in CHROMIUM");
  // No name resolves, so that neither a page nor the browser can reach another host.
  const args = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  return chromium.launch({ executablePath, args, chromiumSandbox: process.getuid() !== 0 });
}

/** A home with its daemon, inside a folder for other files. */
export class Host {
  folder = mkdtempSync(join(tmpdir(), "feedmesh-browser-"));

  /** `config` goes on in the `[gateway]` table. */
  async start(config = "") {
    this.write("home/feedmesh.toml", HTTP + config);
    const stdio = ["ignore", "ignore", openSync(this.path("log"), "w")];
    const args = ["daemon", "--listen", "127.0.0.1:0", "--log-format", "json"];
    this.daemon = spawn(binary, args, { ...this.#options(), stdio });
    this.gateway = `http://${await this.#addressIn("serving the gateway")}`;
    this.status = `http://${await this.#addressIn("serving metrics")}`;
  }

  path(name) {
    return join(this.folder, name);
  }

  write(name, content) {
    mkdirSync(dirname(this.path(name)), { recursive: true });
    writeFileSync(this.path(name), content);
  }

  run(...args) {
    return execFileSync(binary, args, { ...this.#options(), encoding: "utf8", stdio: "pipe" }).trim();
  }

  async remove() {
    if (this.daemon?.kill("SIGKILL")) await new Promise((done) => this.daemon.once("exit", done));
    rmSync(this.folder, { recursive: true, force: true });
  }

  #options() {
    return { cwd: this.folder, env: { FEEDMESH_HOME: this.path("home") } };
  }

  async #addressIn(message) {
    for (let tries = 0; tries < 3000 && this.daemon.exitCode === null; tries++) {
      const lines = readFileSync(this.path("log"), "utf8").split("\n").slice(0, -1);
      const event = lines.map((line) => JSON.parse(line)).find((it) => it.message === message);
      if (event) return event.address;
      await sleep(20);
    }
    throw new Error(`never happened: ${message}`);
  }
}
