"""The numerical engine. It knows arrays only: no files, tables or plots."""
