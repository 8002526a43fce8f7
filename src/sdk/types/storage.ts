// The types of templates, images and volumes.
import type { Reporting } from "./common.js";

export interface TemplateInfo {
  name: string;
  driver: string;
  image: string;
  /** Whether it holds running processes as well as files. */
  memory: boolean;
  sizeBytes: number;
  createdAt: Date;
  /** The id of the sandbox that it was taken from. */
  sandbox: string;
}

export interface ImageInfo {
  name: string;
  builtIn: boolean;
  digest: string;
  /** These two are absent for a built-in image. */
  sizeBytes?: number;
  createdAt?: Date;
}

export interface BuildOptions extends Reporting {
  /** `minimal` by default. */
  from?: string;
  /** Shell commands, run as root in order. */
  run?: string[];
  env?: Record<string, string>;
  workdir?: string;
  user?: string;
  entrypoint?: string[];
  cmd?: string[];
  memoryMb?: number;
  diskMb?: number;
  onOutput?: (data: Uint8Array) => void;
}

export interface VolumeInfo {
  name: string;
  /** Its size as a VM's disk. */
  sizeMb: number;
  createdAt: Date;
  sandboxes: string[];
}
