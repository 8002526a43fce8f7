import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { inspect } from "node:util";
import fc from "fast-check";
import { expect, test } from "vitest";
import * as z from "zod";
import { Client } from "../../src/drivers/proxmox/api/client.js";
import { changeConfig } from "../../src/drivers/proxmox/api/config.js";
import { guestStatus, listGuests } from "../../src/drivers/proxmox/api/guests.js";
import { checkConnection } from "../../src/drivers/proxmox/api/node.js";
import { formatProperties, parseProperties, parseSize } from "../../src/drivers/proxmox/api/properties.js";
import { missingPrivileges } from "../../src/drivers/proxmox/privileges.js";
import { setupCommands } from "../../src/host/proxmox-access.js";
import { ownProxmox, refusal } from "./support.js";

fc.configureGlobal({ seed: 20_261_221 });

test("a wrong URL, certificate, token or node is named, and the token reaches no stranger and no error", async () => {
  await using pve = await ownProxmox();
  await using other = await ownProxmox();
  const { url, token, fingerprint } = pve.settings;
  const connect = async (changes) => checkConnection(new Client("pve", { ...pve.settings, ...changes }));
  const refuses = async (changes, message) => {
    const error = await connect(changes).catch((thrown) => thrown);
    expect(error.message).toMatch(message);
    expect(inspect(error)).not.toContain(pve.token.secret);
  };
  const byCa = (caFile) => ({ fingerprint: undefined, caFile });

  other.goAway();
  await refuses({ url: other.url }, /cannot reach Proxmox at https:\/\/127.0.0.1:\d+ \(ECONNREFUSED\); check the URL/);
  for (const bad of [
    "pve:8006",
    url.replace("https", "http"),
    `${url}/pve`,
    url.replace("//", `//me:${pve.token.secret}@`),
    token,
  ]) {
    await refuses({ url: bad }, /URL must be of the form https:\/\/HOST:8006/);
  }
  for (const bad of [pve.token.secret, pve.token.id, `${token}\r\nx: y`])
    await refuses({ token: bad }, /USER@REALM!NAME=SECRET/);
  for (const bad of [fingerprint.slice(3), token])
    await refuses({ fingerprint: bad }, /fingerprint must be the SHA-256/);
  await refuses({ fingerprint: undefined }, /either the fingerprint .* or a CA file/);
  await refuses({ fingerprint: other.settings.fingerprint }, `has the fingerprint ${fingerprint}, not the pinned one`);
  await refuses(byCa(other.caFile), `fails the check against the CA file ${other.caFile}`);
  await refuses({ ...byCa(pve.caFile), url: url.replace("127.0.0.1", "localhost") }, /ALTNAME_INVALID/);
  writeFileSync(other.caFile, "not a certificate");
  await refuses(byCa(other.caFile), /holds no PEM certificate/);
  expect(pve.requests).toEqual([]);
  await refuses({ token: `${token}0` }, /does not accept the token hostler@pve!agent;/);
  await refuses({ node: "pve2" }, /has no node "pve2"; set \[proxmox\] node to one of pve$/);
  pve.fault(/version/, { reply: { status: 500, phrase: `bad header ${token}` } });
  await refuses({}, /bad header hostler@pve!agent=\[secret\]/);

  writeFileSync(other.caFile, `\ufeff${readFileSync(pve.caFile, "utf8").replaceAll("\n", "\r\n")}`, "utf16le");
  for (const changes of [
    byCa(other.caFile),
    { fingerprint: `sha256 Fingerprint=${fingerprint}\r\n`, url: `${url}/api2/json/` },
    {
      fingerprint: fingerprint.replaceAll(":", "").toLowerCase(),
      url: `${url}/#v1:0:18`,
      token: ` PVEAPIToken=${token}\n`,
    },
  ]) {
    expect(await connect(changes)).toEqual({ version: "9.1.1" });
  }
  const nameOf = (address) => new Client("pve", { ...pve.settings, url: address }).name;
  expect(["https://[::1]", "https://127.0.0.1:443"].map(nameOf)).toEqual([
    "Proxmox at https://[::1]:8006",
    "Proxmox at https://127.0.0.1:443",
  ]);
});

test("an old host's replies are understood, and odd, huge and absent ones are refused", async () => {
  await using pve = await ownProxmox({ old: true });
  const { client, host } = pve;
  host.addGuest(100, { cores: "2" });
  expect(await guestStatus(client, 100)).toMatchObject({
    vmid: 100,
    isRunning: false,
    isHighlyAvailable: false,
    cpus: 2,
  });
  expect(await refusal(guestStatus(client, 101))).toMatchObject({ code: "not_found", reason: "no_guest" });
  expect((await refusal(client.get("/cluster/nextid", z.string(), { vmid: 100 }))).message).toContain(
    "vmid: VM 100 already exists",
  );
  const description = "a+b=c; d&e %41 é\n☃";
  await changeConfig(client, 100, () => ({ description, onboot: true }));
  expect(host.guest(100).config).toMatchObject({ description, onboot: "1" });

  for (const [reply, message] of [
    [{ status: 200, body: "<html>" }, /not understood, at its top; check the URL/],
    [{ status: 200, body: '{"data":[{"vmid":"x"}]}' }, /not understood, at data.0.vmid/],
    [{ status: 200, body: " ".repeat(17 << 20) }, /over the 16 MiB limit/],
    [{ status: 302, phrase: "Found" }, /302 Found\); check the URL/],
    [595, /did not answer \(595 Connection refused\)/],
    ["drop", /did not answer \(ECONNRESET\)/],
  ]) {
    pve.fault(/lxc/, { reply });
    await expect(listGuests(client)).rejects.toThrow(message);
  }
  pve.fault(/lxc/, { reply: "hang" });
  await expect(listGuests(new Client("pve", { ...pve.settings, patience: { replyMs: 50 } }))).rejects.toThrow(
    /gave up waiting/,
  );
});

test("the stand-in holds requests to the published schema, or else to one of the test's", async () => {
  const net = { name: { pattern: "\\w+" }, ip: { optional: 1, format: "pve-ipv4-config" } };
  const rules = {
    ...{ node: {}, vmid: {}, onboot: { type: "boolean" }, memory: { minimum: 16 }, hostname: { format: "dns-name" } },
    ...{ "mp[n]": { format: { volume: { default_key: 1 }, mp: {} } }, "net[n]": { format: net } },
  };
  const properties = Object.fromEntries(Object.entries(rules).map(([key, rule]) => [key, { ...rule, optional: 1 }]));
  const pve = await ownProxmox({
    schema: [{ method: "PUT", path: "/nodes/{node}/lxc/{vmid}/config", parameters: { properties } }],
  });
  pve.host.addGuest(100);
  const wrong = [
    { onboot: "true" },
    { colour: "red" },
    { memory: 8 },
    { hostname: "a_b" },
    { mp0: "local:1" },
    { net0: "name=eth0,ip=1" },
    { net0: "name=e h" },
  ];
  for (const params of wrong) {
    const put = pve.client.call({ method: "PUT", path: "/nodes/pve/lxc/100/config", params }, z.null());
    await expect(put).rejects.toThrow(`Parameter verification failed. ${Object.keys(params)[0]}:`);
  }
  await expect(pve.client.get("/nodes/pve/lxc/100/exec", z.null())).rejects.toThrow(/501/);
  expect(pve.violations).toHaveLength(wrong.length + 1);
  await expect(pve.close()).rejects.toThrow(/no such call in the schema/);
});

test("the setup commands grant what is needed, and a privilege that is lacking is named", async () => {
  const script = ['pveum() { printf "%s|" "$@"; echo; }', ...setupCommands("hostler@pve!agent")].join("\n");
  const commands = execFileSync("sh", ["-c", script], { encoding: "utf8" })
    .trim()
    .split("\n")
    .map((line) => line.split("|"));
  const roles = Object.fromEntries(
    commands.filter(([noun]) => noun === "role").map((words) => [words[2], words[4].split(",")]),
  );
  const acls = commands
    .filter(([noun]) => noun === "acl")
    .map((words) => ({ path: words[2], privileges: roles[words[6]], propagate: words[8] === "1" }));
  expect(commands.at(-1)?.join(" ").trim()).toBe("user token add hostler@pve agent --privsep 0");
  expect(() => setupCommands("a@pve!b; reboot")).toThrow(/USER@REALM!NAME/);

  await using pve = await ownProxmox({ acls });
  const missing = async () =>
    (await missingPrivileges(pve.client)).map(({ path, privileges }) => `${path} ${privileges}`);
  expect(await missing()).toEqual([]);
  pve.host.addGuest(100);
  pve.token.revoke("VM.Audit");
  expect(await missing()).toEqual(["/vms VM.Audit"]);
  pve.token.acls = pve.token.acls.map((acl) => ({ ...acl, propagate: acl.path !== "/storage" }));
  expect(await missing()).toContain("/storage Datastore.AllocateSpace,Datastore.Audit");
  expect(await listGuests(pve.client)).toEqual([]);
  expect(await refusal(guestStatus(pve.client, 100))).toMatchObject({
    code: "forbidden",
    message: expect.stringContaining("(/vms/100, VM.Audit)"),
  });
});

test("a property string reads back as it was written, or is refused", () => {
  const key = fc.constantFrom("volume", "mp", "link_down", "deny-write", "constructor");
  const value = fc.string({ unit: fc.constantFrom(..."ab/:;é", "=", "=", ",", " ", "\n"), maxLength: 4 });
  fc.assert(
    fc.property(fc.dictionary(key, value), (properties) => {
      const isFit = Object.values(properties).every((text) => text && !/[,\n]|^ | $/.test(text));
      if (isFit) expect(parseProperties(formatProperties(properties, "volume"), "volume")).toEqual(properties);
      else expect(() => formatProperties(properties, "volume")).toThrow(/cannot take/);
    }),
    { numRuns: 400 },
  );
  expect(formatProperties({ mp: "/d", backup: false, ro: undefined, volume: "local:8" }, "volume")).toBe(
    "local:8,mp=/d,backup=0",
  );
  for (const text of ["a=1,a=2", "bare", "=1", "a="]) expect(() => parseProperties(text)).toThrow(/KEY=VALUE/);
  expect(["8G", "1.5K", "7", "0T"].map(parseSize)).toEqual([8 * 2 ** 30, 1536, 7, 0]);
});
