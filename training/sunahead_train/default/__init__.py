"""The default model: cloud fields. docs/researchers/model.md describes it."""
