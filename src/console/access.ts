// The data for the console's table of who may do what.

import type { Core } from "../app/core.js";
import { CallError } from "../base/errors.js";
import { compareText, foldCase } from "../base/names.js";
import { type Callable, type Callables, isWrite, type Source } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Permissions, ResourceInfo } from "../catalog/permissions.js";
import { errorMessageOf } from "../catalog/permissions.js";
import { allows } from "../catalog/rules.js";
import { summaryOf } from "../docs/view.js";
import { clausesOf } from "./rules.js";

const PAGE_SIZE = 20;

/** A row of the page: a table, or a callable that belongs to none. */
interface AccessRow {
  path: string;
  hasRows: boolean;
  describe(): string | undefined;
  permissionsOf(caller: Caller): Permissions;
}

const nothing = (remark: string): Permissions => ({ actions: [], fields: [], remarks: [remark] });

function callableRights(callable: Callable, caller: Caller): Permissions {
  const writes = isWrite(callable);
  const isAllowed = callable.allows(caller);
  const refusal = isAllowed ? errorMessageOf(() => callable.assertUsable?.(caller)) : undefined;
  const action: Permissions["actions"][number] = {
    name: writes ? "write" : callable.delegates ? "run" : "read",
    isAllowed: isAllowed && !refusal && !(writes && caller.readOnly),
    needsApproval: !!callable.needsApproval,
    evaluation: { rule: callable.rule ?? isAllowed, grants: (entry) => (allows(entry, caller) ? "all" : "none") },
  };
  const remarks =
    callable.rule === undefined ? ["It has no rule of its own, and reaches only what the caller may."] : [];
  return { actions: [action], fields: [], remarks: refusal ? [refusal] : remarks };
}

/** An MCP server may offer each caller different tools. It is not contacted for a caller who may use none. */
async function offerTo(source: Source, caller: Caller): Promise<Callables | CallError | undefined> {
  try {
    return !source.upstream || source.isOpenTo(caller) ? await source.callables(caller) : undefined;
  } catch (error) {
    if (error instanceof CallError) return error;
    throw error;
  }
}

async function subjectsOf(source: Source, callers: Caller[]): Promise<AccessRow[]> {
  const resources: ResourceInfo[] = source.resources?.() ?? [];
  const offers = new Map(await Promise.all(callers.map(async (each) => [each, await offerTo(source, each)] as const)));
  const loose = new Map<string, { callable: Callable; caller: Caller }>();
  for (const [caller, offer] of offers) {
    if (!offer || offer instanceof CallError) continue;
    for (const callable of offer.values()) if (!callable.resource) loose.set(callable.path, { callable, caller });
  }
  const permissionsOf = (caller: Caller, known?: Callable) => {
    const offer = offers.get(caller);
    if (offer instanceof CallError) return nothing(offer.message);
    const callable = known && (offer ? offer.get(known.path) : known);
    if (callable) return callableRights(callable, caller);
    return nothing(
      offer ? "The backend does not offer it to this caller." : "No rule allows this caller anything here.",
    );
  };
  const subjects = [
    ...resources.map((resource) => ({ ...resource, hasRows: true, describe: () => resource.description })),
    ...[...loose].map(([path, { callable, caller }]) => ({
      path,
      hasRows: false,
      describe: () => callable.describe(caller).description,
      permissionsOf: (each: Caller) => permissionsOf(each, callable),
    })),
  ];
  return subjects.length
    ? subjects
    : [{ path: source.name, hasRows: false, describe: () => source.description, permissionsOf }];
}

function cellOf({ actions, fields, remarks }: Permissions) {
  return {
    actions: actions.map(({ evaluation, ...action }) => ({ ...action, clauses: clausesOf(evaluation) })),
    fields: fields.map(({ evaluation, ...field }) => ({ ...field, clauses: clausesOf(evaluation) })),
    remarks,
  };
}

/** One page of the access table, with tables first and the store last. Permissions are computed only for that page. */
export async function accessPage({ catalog, settings }: Core, callers: Caller[], filter: string, page: number) {
  const rank = ({ path, hasRows }: AccessRow) =>
    -Number(hasRows) - Number(Object.hasOwn(settings.sources, path.split(".", 1)[0] ?? ""));
  const wanted = foldCase(filter.trim());
  const subjects = (await Promise.all(catalog.sources.map((source) => subjectsOf(source, callers))))
    .flat()
    .filter(({ path }) => foldCase(path).includes(wanted))
    .sort((a, b) => rank(a) - rank(b) || compareText(a.path, b.path));
  return {
    total: subjects.length,
    pageSize: PAGE_SIZE,
    rows: subjects.slice(page * PAGE_SIZE, (page + 1) * PAGE_SIZE).map((subject) => ({
      path: subject.path,
      hasRows: subject.hasRows,
      description: summaryOf(subject.describe()),
      cells: callers.map((caller) => cellOf(subject.permissionsOf(caller))),
    })),
  };
}
