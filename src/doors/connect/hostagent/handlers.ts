import type { ServiceImpl } from "@connectrpc/connect";
import type { HostAgentService } from "../../../wire/gen/hostagent/v1/hostagent_pb.js";

export type AllHandlers = ServiceImpl<typeof HostAgentService>;
export type Handlers<Name extends keyof AllHandlers> = Pick<AllHandlers, Name>;
