import type { HostAgentService } from "../../../wire/gen/hostagent/v1/hostagent_pb.js";
import type { Handlers as HandlersOf } from "../door.js";

export type AllHandlers = HandlersOf<typeof HostAgentService>;
export type Handlers<Name extends keyof AllHandlers> = Pick<AllHandlers, Name>;
