import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { scratch } from "./agent.js";

/**
 * A repository of real packages in a folder, made from `{name: {depends, files: {path: bytes}}}`. Returns the
 * environment in which apt knows these and no others. Files in /boot have mode 600, as Ubuntu's kernels do.
 */
export function aptRepository(packages) {
  const root = scratch();
  chmodSync(root, 0o755);
  for (const folder of ["repository", "lists/partial", "none"]) mkdirSync(join(root, folder), { recursive: true });
  const index = Object.entries(packages).map(([name, { depends, files = {} }]) => {
    const fields = [`Package: ${name}`, "Version: 1", "Architecture: amd64", "Maintainer: nobody", "Description: none"];
    const control = `${[...fields, ...(depends ? [`Depends: ${depends}`] : [])].join("\n")}\n`;
    for (const [path, bytes] of Object.entries({ ...files, "DEBIAN/control": control })) {
      mkdirSync(dirname(join(root, name, path)), { recursive: true });
      writeFileSync(join(root, name, path), bytes, { mode: path.startsWith("boot/") ? 0o600 : 0o644 });
    }
    const archive = join(root, "repository", `${name}.deb`);
    execFileSync("dpkg-deb", ["-Zzstd", "-z1", "--build", join(root, name), archive], { stdio: "ignore" });
    const bytes = readFileSync(archive);
    const hash = createHash("sha256").update(bytes).digest("hex");
    return `${control}Filename: ./${name}.deb\nSize: ${bytes.length}\nSHA256: ${hash}\n`;
  });
  writeFileSync(join(root, "repository/Packages"), index.join("\n"));
  writeFileSync(join(root, "sources.list"), `deb [trusted=yes] copy:${root}/repository ./\n`);
  const settings = {
    "Dir::Etc::sourcelist": join(root, "sources.list"),
    "Dir::Etc::sourceparts": join(root, "none"),
    "Dir::Etc::parts": join(root, "none"),
    "Dir::State::lists": join(root, "lists"),
    "Dir::State::status": "/dev/null",
    "Dir::Cache::pkgcache": "",
    "Dir::Cache::srcpkgcache": "",
  };
  const lines = Object.entries(settings).map(([key, value]) => `${key} "${value}";\n`);
  writeFileSync(join(root, "apt.conf"), lines.join(""));
  const env = { APT_CONFIG: join(root, "apt.conf") };
  execFileSync("apt-get", ["update"], { env: { ...process.env, ...env }, stdio: "ignore" });
  return env;
}
