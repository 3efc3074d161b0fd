"""How other programs spell a missing value. The patterns suit both `re` and Arrow."""

_NO_NUMBER = "|".join(
    (
        r"na|n/a|n\.a\.?|<na>|[+-]?nan|(?-i:NaT)",  # R, pandas, and people
        r"null|[(\[<]null[)\]>]|\\n",  # databases and Hive
        r"\.[a-z_]?",  # SAS and Stata, with their kinds of missing value
        r"-?1\.#(ind|qnan)0*|-?nan\(ind\)",  # the C library of Windows
        # Spreadsheets' errors, in English and in other widely used languages.
        r"#(n/?[adbv]|n/a n/a|н/д|saknas!|i/t)|#[¡¿]?(div/0|дел/0|deel/0)!|err:\d{3}|#{3,}",
        r"#[¡¿]?(value|ref|num|null|spill|calc|error|field|blocked|connect|busy|unknown|wert|bezug"
        r"|zahl|valeur|nombre|nul|valor|valore|rif|nulo|núm|waarde|verw|getal|знач|ссылка|число)!",
        r"#¿?(name|nom|nome|nombre|naam|имя)\?|#getting_data",
    )
)

NO_NUMBER = rf"(?i)^(|{_NO_NUMBER})$"
"""What is missing in a column of numbers."""

NO_ID = rf"(?i)^(|{_NO_NUMBER}|none|nil|missing|undefined|\(blank\)|\?|[-–—]+)$"
"""What is missing among ids that are numbers. As a category, `None` or `-` may be meant."""
