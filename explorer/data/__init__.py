"""Tables in, validated observations out."""
