import type { ServiceImpl } from "@connectrpc/connect";
import type { ReportService } from "../../../wire/gen/hostler/v1/report_pb.js";
import type { Door } from "../door.js";

export function reportHandlers({ reporter, breakGlass }: Door): ServiceImpl<typeof ReportService> {
  return {
    getReport: async () => ({ json: JSON.stringify(await reporter.report()) }),
    getBreakGlassTerms: () => {
      const { listen, ...terms } = breakGlass.terms();
      return { ...terms, listenHost: listen.host, listenPort: listen.port };
    },
    auditBreakGlass: () => {
      breakGlass.catchUp();
      return {};
    },
  };
}
