// The gateway and the status page in a real browser.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, test } from "node:test";

import { Host, launchBrowser } from "./harness.js";

const HOSTILE = [
  "<img src=x onerror=alert(1)>",
  "x\"><svg onload=alert(2)>",
  "' onmouseover='alert(3)",
  "javascript:alert(4)",
];

const browser = await launchBrowser();
after(() => browser.close());

function host(t) {
  const made = new Host();
  t.after(() => made.remove());
  return made;
}

/** A page, with the URLs that it has asked for, and any dialog or error. */
async function open(t, url, options = {}) {
  const page = await browser.newPage(options);
  const [requests, troubles] = [[], []];
  t.after(() => page.close());
  page.setDefaultTimeout(60_000);
  page.on("request", (request) => requests.push(request.url()));
  page.on("dialog", (dialog) => troubles.push(dialog.message()) && dialog.dismiss());
  page.on("pageerror", (error) => troubles.push(error.message));
  page.on("console", (line) => line.type() === "error" && troubles.push(line.text()));
  await page.goto(url);
  return { page, requests, troubles };
}

function publish(writer, files) {
  Object.entries(files).forEach(([name, content]) => writer.write(`site/${name}`, content));
  writer.run("create", "site", "--kind", "folder", "--encrypt");
  writer.run("folder", "commit", "site", "site");
}

test("a published site loads with its assets through a sparse node", async (t) => {
  const [writer, front] = [host(t), host(t)];
  publish(writer, {
    "index.html": `<link rel="icon" href="logo.svg"><link rel="stylesheet" href="css/site.css">
      <script type="module" src="js/main.js"></script><h1></h1><img src="logo.svg"><a href="docs">docs</a>`,
    "css/site.css": "h1 { color: rgb(1, 2, 3) }",
    "js/main.js": 'import { load } from "./load.mjs"; document.querySelector("h1").append(await load());',
    "js/load.mjs": 'export const load = async () => (await (await fetch("data.json")).json()).title;',
    "data.json": '{"title": "Grüße"}',
    "logo.svg": '<svg xmlns="http://www.w3.org/2000/svg" width="37" height="5"/>',
    "docs/index.html": "<p>Süd</p>",
  });
  await Promise.all([writer.start(), front.start('feeds = ["site"]')]);
  front.run("subscribe", writer.run("link", "site"), "--name", "site", "--sparse", "--wait");

  const { page, troubles } = await open(t, `${front.gateway}/site`);
  const heading = page.getByText("Grüße");
  assert.equal(await heading.evaluate((it) => getComputedStyle(it).color), "rgb(1, 2, 3)");
  assert.equal(await page.locator("img").evaluate((it) => it.naturalWidth), 37);
  assert.deepEqual(troubles, []);
  await page.getByText("docs").click();
  await page.getByText("Süd").waitFor();
});

test("the status page follows a transfer, and tells when the daemon is gone", async (t) => {
  const [writer, mirror] = [host(t), host(t)];
  writer.write("input", randomBytes(4 << 20));
  const key = writer.run("create", "data", "--encrypt");
  writer.run("append", "data", "input");
  await Promise.all([writer.start(), mirror.start('[network]\ndownload_limit = "128KiB"')]);
  const { page, requests, troubles } = await open(t, mirror.status);
  await page.getByText("healthy").waitFor();

  const link = writer.run("link", "data");
  mirror.run("subscribe", link, "--name", "copy");
  await page.waitForFunction(() => {
    const width = document.querySelector("#feeds .bar path")?.getBBox().width;
    return width > 20 && width < 900 && document.querySelector("#fetched-line").getBBox().height > 0;
  });
  await page.locator("#peers tr", { hasText: "direct" }).waitFor();
  const writersPage = await open(t, writer.status);
  await writersPage.page.locator("#peers td", { hasText: /^[1-9][\d,]* blocks$/ }).waitFor();

  mirror.write("home/feedmesh.toml", "");
  mirror.run("config", "reload");
  await page.getByText("1,025 / 1,025").waitFor();
  await writersPage.page.locator("#peers td", { hasText: /^0 blocks$/ }).waitFor();

  const json = await (await fetch(`${mirror.status}/status.json?feeds=9&jobs=9&peers=9`)).text();
  const shown = json + (await page.content());
  assert.ok(!shown.includes(key.slice(0, 16)) && !shown.includes(link.slice(-64, -56)));
  assert.deepEqual(requests.filter((url) => !url.startsWith(mirror.status)), []);
  assert.deepEqual(troubles, []);
  await mirror.remove();
  await page.getByText("the daemon does not answer").waitFor();
});

test("hostile names stay text in listings", async (t) => {
  const writer = host(t);
  publish(writer, Object.fromEntries(HOSTILE.map((name) => [`${name}/${name}.txt`, name])));
  await writer.start('feeds = ["site"]');

  const { page, troubles } = await open(t, `${writer.gateway}/site/`);
  for (const name of HOSTILE) {
    await page.goto(`${writer.gateway}/site/`);
    await page.getByRole("link", { name: `${name}/`, exact: true }).click();
    await page.getByRole("heading", { name: `/site/${name}/`, exact: true }).waitFor();
    assert.equal(await page.locator("img, svg, [onmouseover]").count(), 0);
    await page.getByRole("link", { name: `${name}.txt`, exact: true }).click();
    assert.equal(await page.locator("pre").textContent(), name);
  }
  assert.deepEqual(troubles.filter((text) => !text.includes("404")), []);
});

test("hostile names stay text on the status page, on a phone and in the dark", async (t) => {
  const node = host(t);
  [...HOSTILE, "w".repeat(200)].forEach((name) => node.run("create", name));
  await node.start(`[[publish]]\nname = "zz"\ndir = "${node.path(HOSTILE[0])}"`);

  const phone = { viewport: { width: 360, height: 700 }, colorScheme: "dark" };
  const { page, troubles } = await open(t, node.status, phone);
  await page.locator("#jobs p", { hasText: HOSTILE[0] }).waitFor();
  await page.locator("#feeds tbody tr:first-child", { hasText: "zz" }).waitFor();
  const names = await page.locator("#feeds bdi").allTextContents();
  assert.deepEqual(HOSTILE.filter((name) => !names.includes(name)), []);
  assert.equal(await page.locator("img, [onload], [onmouseover]").count(), 0);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(17, 20, 24)");

  await page.getByRole("searchbox").fill("SVG");
  await page.waitForFunction(() => document.querySelectorAll("#feeds tbody tr").length === 1);
  assert.deepEqual(troubles, []);
});

test("a feed's script can neither read nor frame nor drive the status page", async (t) => {
  const writer = host(t);
  publish(writer, { "index.html": "<p>a feed</p>" });
  await writer.start('feeds = ["site"]');

  const { page } = await open(t, `${writer.gateway}/site/`);
  const outcomes = await page.evaluate(async (status) => {
    const attempt = (work) => work().then(() => "worked", () => "refused");
    const loaded = (tag, src) => new Promise((onload, onerror) => {
      document.body.append(Object.assign(document.createElement(tag), { src, onload, onerror }));
    });
    return {
      own: await attempt(() => fetch("index.html")),
      read: await attempt(() => fetch(`${status}/status.json`)),
      opaque: await attempt(() => fetch(`${status}/status.json`, { mode: "no-cors" })),
      frame: await attempt(async () => (await loaded("iframe", status)).target.contentDocument.title),
    };
  }, writer.status);
  assert.deepEqual(outcomes, { own: "worked", read: "refused", opaque: "refused", frame: "refused" });
  assert.ok(page.frames().every((frame) => !frame.url().startsWith(writer.status)));
});
