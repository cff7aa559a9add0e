"""Pictures drawn with Qt. Import its modules only when a picture is wanted: Qt may be absent."""
