import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import type { SensorReport } from "../../wire/report.js";

const HWMON = "/sys/class/hwmon";
const MOST_SENSORS = 512;
/** It asks the disk itself, which can keep that from sleeping. SMART has the same figure. */
const DISK_CHIP = "drivetemp";

function attribute(...path: string[]): Promise<string | undefined> {
  return readFile(join(HWMON, ...path), "utf8").then(
    (text) => text.trim(),
    () => undefined,
  );
}

/** Temperatures and fans. They are read one by one, so that a driver that hangs keeps only one thread. */
export async function readSensors(): Promise<SensorReport[]> {
  const sensors: SensorReport[] = [];
  for (const folder of await readdir(HWMON)) {
    const chip = await attribute(folder, "name");
    if (!chip || chip === DISK_CHIP) continue;
    for (const file of await readdir(join(HWMON, folder))) {
      const [, name, kind] = /^((temp|fan)\d+)_input$/.exec(file) ?? [];
      const raw = name && (await attribute(folder, file));
      if (!raw || !/^-?\d+$/.test(raw)) continue;
      const sensor = { id: `${folder}/${name}`, chip, label: await attribute(folder, `${name}_label`) };
      if (kind === "temp") sensors.push({ ...sensor, unit: "celsius", value: Number(raw) / 1000 });
      else sensors.push({ ...sensor, unit: "rpm", value: Number(raw) });
    }
  }
  return sensors.slice(0, MOST_SENSORS);
}
