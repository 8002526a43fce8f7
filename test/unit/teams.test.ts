import { expect, it } from "vitest";
import { TeamView } from "../../src/core/teams.js";
import { TEAM_MARK } from "../../src/wire/teams.js";

const stored = (name) => `red${TEAM_MARK}${name}`;
const templates = new Map([stored("own"), "private", "hiding"].map((name) => [name, { name }]));
const images = { find: async (name) => ["minimal", "hiding"].includes(name) };
const viewOf = (team) => new TeamView({ templates, images }, { team });
const from = (template) => ({ id: "", name: "web", tenant: "", image: "", template, mounts: [] });

it("gives a team its own templates and the host's images, and never the host's templates", async () => {
  const red = viewOf("red");
  expect(await red.storedRequest(from("own"))).toMatchObject({ name: stored("web"), template: stored("own") });
  expect(await red.storedRequest(from("minimal"))).toMatchObject({ template: "minimal", image: "" });
  expect(await red.storedRequest(from("hiding"))).toMatchObject({ template: "", image: "hiding" });
  await expect(red.storedRequest(from("private"))).rejects.toMatchObject({ code: "template_not_found" });
  await expect(red.storedTemplate("hiding")).rejects.toMatchObject({ code: "template_not_found" });
});

it("leaves the host's own names alone, unless they pass for a team's", async () => {
  const own = viewOf(undefined);
  expect(await own.storedRequest(from("private"))).toEqual(from("private"));
  await expect(own.storedRequest(from(stored("own")))).rejects.toMatchObject({ code: "invalid_request" });
});

it("finds a team's sandbox by its name, though another team's has that as its id", () => {
  const records = { box: { team: "blue" }, "1a": { team: "red" } };
  const registry = {
    find: (id) => records[id] && { record: records[id] },
    idOf: (name) => (name === stored("box") ? "1a" : name),
  };
  expect(["red", "blue"].map((team) => new TeamView({ registry }, { team }).idOf("box"))).toEqual(["1a", "box"]);
});
