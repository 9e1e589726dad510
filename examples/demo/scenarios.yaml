# tidelock test examples/demo/scenarios.yaml --demo
scenarios:
  - name: a member sees only their own todos
    actor: { id: 2, role: member }
    tenant: acme
    steps:
      - script: return work.todo.read({ operation = "count" })
        expect: { result: 20 }
      - script: return work.todo.get({ id = 1 })
        expect: { error: not_found }
      - script: return work.user.read({ operation = { "list", "email" } })
        expect: { result: [null, ben@acme.example, null] }

  - name: a manager sees their whole company and no other
    actor: { id: 3, role: manager }
    tenant: acme
    steps:
      - script: return work.todo.read({ group_by = { "org", "owner.name" } })
        expect:
          result: [{ org: acme, owner_name: Ada }, { org: acme, owner_name: Ben }, { org: acme, owner_name: Cleo }]

  - name: a new todo belongs to whoever made it
    steps:
      - script: return assert(work.todo.create({ title = "Water the plants" })).owner_id
        expect: { result: 1, writes: [{ call: work.todo.create, status: committed }] }
      - script: return work.todo.read({ filter = { title = args.title }, operation = "exists" })
        args: { title: Water the plants }
        expect: { result: true }

  - name: deleting a project needs a manager and an approval
    actor: { id: 3, role: manager }
    tenant: acme
    steps:
      - script: return work.project.delete({ id = 3 })
        expect: { error: approval_required }

  - name: discovery follows the caller's rights
    steps:
      - tool: search
        arguments: { query: remove a project }
        expect: { contains: work.project.read, excludes: work.project.delete }
