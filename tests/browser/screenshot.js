// Takes the picture of the status page for the docs: node screenshot.js FILE

import { randomBytes } from "node:crypto";

import { Host, launchBrowser } from "./harness.js";

const [writer, mirror, browser] = [new Host(), new Host(), await launchBrowser()];
try {
  writer.write("large", randomBytes(256 << 20));
  writer.write("photos/a.jpg", randomBytes(30 << 20));
  writer.write("lines", "a line of a log\n".repeat(50_000));
  for (const name of ["archive", "genomes"]) {
    writer.run("create", name);
    writer.run("append", name, "large");
  }
  writer.run("create", "syslog", "--encrypt");
  writer.run("append", "syslog", "--lines", "lines");
  writer.run("create", "photos", "--kind", "folder", "--encrypt");
  writer.run("folder", "commit", "photos", "photos");
  await writer.start();
  await mirror.start('[network]\ndownload_limit = "5MiB"\n[[publish]]\nname = "site"\ndir = "/srv/no-such-site"');

  const page = await browser.newPage({ viewport: { width: 1100, height: 600 } });
  await page.goto(mirror.status);
  mirror.run("subscribe", writer.run("link", "syslog"), "--name", "syslog", "--wait");
  mirror.run("subscribe", writer.run("link", "photos", "--blind"), "--name", "photos", "--wait");
  mirror.run("subscribe", writer.run("link", "archive"), "--name", "archive", "--sparse", "--wait");
  for (const blocks of ["2500..5500", "25000..26000", "48000..55000"]) {
    mirror.run("prove", "archive", "--blocks", blocks, "-o", "proof");
  }
  mirror.run("subscribe", writer.run("link", "genomes"), "--name", "genomes");
  await page.getByText(/^4\d,\d+ \/ 65,536$/).waitFor({ timeout: 120_000 });
  await page.screenshot({ path: process.argv[2], fullPage: true });
} finally {
  await Promise.all([browser.close(), writer.remove(), mirror.remove()]);
}
