// Writes shop.sqlite, the database of the manual's examples, in the current folder.
import { existsSync } from "node:fs";
import { loadSqliteDriver } from "#sqlite-driver";

if (existsSync("shop.sqlite")) {
  console.error("There is a shop.sqlite here already. Remove it to get a new one.");
  process.exit(1);
}

const Sqlite = loadSqliteDriver();
const database = new Sqlite("shop.sqlite");
database.exec(`
  CREATE TABLE Employee (EmployeeId INTEGER PRIMARY KEY, Name TEXT NOT NULL);
  CREATE TABLE Customer (CustomerId INTEGER PRIMARY KEY, Name TEXT NOT NULL, Country TEXT, Email TEXT, Notes TEXT,
    SupportRepId INTEGER REFERENCES Employee);
  CREATE TABLE Invoice (InvoiceId INTEGER PRIMARY KEY, CustomerId INTEGER NOT NULL REFERENCES Customer,
    IssuedOn DATE NOT NULL, Total NUMERIC NOT NULL);

  INSERT INTO Employee VALUES (1, 'North desk'), (2, 'South desk');
  INSERT INTO Customer VALUES
    (1, 'Fjord Foods', 'Norway', 'orders@fjord.example', 'Pays late', 1),
    (2, 'Baltic Books', 'Latvia', 'hello@baltic.example', NULL, 1),
    (3, 'Andes Audio', 'Chile', 'ventas@andes.example', NULL, 2);
  INSERT INTO Invoice VALUES
    (1, 1, '2026-01-12', 120), (2, 1, '2026-02-03', 80.5), (3, 2, '2026-02-17', 45), (4, 3, '2026-03-09', 300);`);
database.close();
console.log("Wrote shop.sqlite.");
